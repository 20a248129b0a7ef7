"""Where and how programs run: compilation, precision, sharding, memory, and the tuning for each backend."""
