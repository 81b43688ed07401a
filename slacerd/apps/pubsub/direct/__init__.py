"""Messages to one peer, called letters here. docs/direct.md describes the protocol."""
