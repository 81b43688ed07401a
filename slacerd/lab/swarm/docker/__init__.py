"""The backend whose workers are containers. docs/containers.md is the manual."""
