"""Tables, spectra and frames as labs save them."""
