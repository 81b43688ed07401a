"""Publish and subscribe along friendships. docs/pubsub.md describes it; `app.py` is the way in."""
