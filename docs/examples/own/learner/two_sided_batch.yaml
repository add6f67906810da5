_target_: two_sided_batch.TwoSidedBatch
rate: 0.1
spread: 0.05
