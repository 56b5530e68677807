"""What every other folder speaks in: arrays, batches, tasks, snapshots and errors."""
