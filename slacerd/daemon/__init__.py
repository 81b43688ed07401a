"""The peer on trio: sockets, the control RPC, stored state and signals."""
