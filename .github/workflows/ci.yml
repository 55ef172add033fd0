name: ci

on:
  push:
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  ci:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The wheel is tested on each of these. The last one is the default, and runs everything else.
          python-version: |
            3.13
            3.12
            3.11
          cache: pip
          cache-dependency-path: pyproject.toml
      - run: .ci/run
