"""Computing the records that a store lacks, here or in worker processes."""
