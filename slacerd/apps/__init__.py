"""The application interface, and one module per application."""
