# One model for the four hospitals of the UCI Heart Disease data (processed.*.data), unedited.
problem: {name: worst-site, loss: logistic, l2: 0.01}
sites: [cleveland, hungarian, switzerland, va]
data:
  negative: 0
  missing: mean
  missing_values: {5: ["?", 0]}  # two hospitals wrote 0 where they did not measure cholesterol
