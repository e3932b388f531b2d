"""Spectrometers' own files and lamp certificates, recognised by their content."""
