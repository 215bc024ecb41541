"""Reading and writing files: saved designs, bench protocols, measurements, schedules and prior samples."""
