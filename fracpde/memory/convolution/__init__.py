"""Memory at a fixed step: the weights of convolution quadrature, and the histories that sum them."""
