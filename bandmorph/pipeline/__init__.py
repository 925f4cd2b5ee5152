"""Many blocks: tiles, their convergence, and what runs them."""
