"""The plan, and the driver that runs it pass by pass through scratch space."""
