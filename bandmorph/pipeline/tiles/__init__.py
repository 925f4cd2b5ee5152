"""What is done to tiles and how they come to agree, whoever runs the tasks."""
