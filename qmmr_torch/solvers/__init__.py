"""One level: a problem and a discriminator in, weights and loss out."""
