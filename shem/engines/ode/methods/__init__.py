"""The integration methods: one step of each."""
