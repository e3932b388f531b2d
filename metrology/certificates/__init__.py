"""Render, sign and verify PDF documents."""

import warnings

# Importing pyHanko warns of DSA, which we never use and users can do nothing about.
warnings.filterwarnings("ignore", "DSA is deprecated", module="pyhanko")
