"""An image sensor's noise, dark signal, non-linearity, non-uniformity and bad pixels."""
