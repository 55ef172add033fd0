"""Speed beside the peers, and the paper's experiments. Run `python -m bench --help`."""
