"""Dense, sparse or sharded features behind a few products."""
