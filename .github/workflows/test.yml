name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # a test installs the package from this repository with git
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"  # the version that constraints.txt was made with
          cache: pip
          cache-dependency-path: constraints.txt
      - run: make test
      - run: make docs
