"""The steps of a certificate's life, and imports. `Lab` is their public face."""
