"""One network, one optimizer and one training loop, with a copy of the network for each fold."""
