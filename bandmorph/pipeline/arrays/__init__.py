"""Users' arrays on their way into an operator and out of it, and samples of them."""
