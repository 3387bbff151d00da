"""What the node and the readers of recordings share, so that a recording gives what it gave live."""
