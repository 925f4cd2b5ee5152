"""Global operators, whose reach has no bound."""
