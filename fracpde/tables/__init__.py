"""Tables of measured data, and the text files that hold them."""
