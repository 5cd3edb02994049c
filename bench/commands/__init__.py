"""The commands of the benchmark. Each has `add_arguments(parser)` and `run(options, scratch)`."""
