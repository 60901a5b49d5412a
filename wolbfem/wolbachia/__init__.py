"""The application to Wolbachia: its models, their theory, and the starts that follow from their fronts."""
