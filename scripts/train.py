"""qmmr-train, from a checkout."""

from qmmr_torch.cli.train import main

if __name__ == "__main__":
    main()
