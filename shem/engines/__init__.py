"""The simulators, behind one interface: from a design and numbered chips to their losses and measures."""
