"""qmmr-benchmark, from a checkout."""

from qmmr_torch.cli.benchmark import main

if __name__ == "__main__":
    main()
