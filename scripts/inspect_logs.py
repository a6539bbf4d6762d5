"""qmmr-inspect, from a checkout."""

from qmmr_torch.cli.inspect import main

if __name__ == "__main__":
    main()
