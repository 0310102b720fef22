"""One level's nodes, and the differences and the jumps' means that make F a function of u on them."""
