"""qmmr-collect, from a checkout."""

from qmmr_torch.cli.collect import main

if __name__ == "__main__":
    main()
