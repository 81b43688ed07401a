"""HTTP. Import these modules where they are needed: most peers serve none, and need not."""
