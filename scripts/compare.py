"""qmmr-compare, from a checkout."""

from qmmr_torch.cli.compare import main

if __name__ == "__main__":
    main()
