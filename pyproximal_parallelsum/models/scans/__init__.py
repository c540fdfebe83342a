"""What a CT scan says of its own geometry and faults."""
