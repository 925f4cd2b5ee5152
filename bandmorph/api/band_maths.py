"""Band maths, and masks that make more pixels invalid."""
