"""PTB's Digital Calibration Certificate: we write schema 3.3.0, and read 3.x."""
