title: Emdadi Fard (2018), Comparison of prediction intervals for crack growth based on random effects models
level: 0.95
published_replicates: 500
runs:
  quick:
    - "+scenario=emdadi2018 replicates=20"
    - "+scenario=emdadi2018_virkler data={data} replicates=2"
    - "+scenario=emdadi2018_virkler data={data} methods=[wmst,mstconf] replicates=2"
  full:
    - "+scenario=emdadi2018"
    - "+scenario=emdadi2018 methods=[wmst_prior,mstconf_prior,mstconf_alpha_prior,wmst_prior_far] replicates=20"
    - "+scenario=emdadi2018_virkler data={data}"
    - "+scenario=emdadi2018_virkler data={data} methods=[wmst,mstconf] replicates=10"
outcomes:
  variant: ' \([^)]*\)'
  reading: 'α alone'
  # The thesis's own samplers are the ones that count as written. Table 8 has only the adaptive fit.
  ignore: '^[2-6];.*\b(WmSt|m?StConf|PBSt)(;|$)'
  impossible:
    below the error with every specimen's parameters known: '^[23]; MSE, PBLiski; Σ'
    at odds with the two means printed beside it: '^5; far, Truth less prediction; PBLiski'
    below the standard error with every specimen's parameters known: '^8; SE of [αΣ].*; PBLiski'
    not what Theorem 4.5 gives from the printed estimates: '^8; SE of (α₂|α₃|Σ₂₃); WmSt'
anchors:
  - &parameters
    α₁: {target: alpha1}
    α₂: {target: alpha2}
    α₃: {target: alpha3}
    Σ₁₁: {target: cov11}
    Σ₂₂: {target: cov22}
    Σ₃₃: {target: cov33}
    Σ₁₂: {target: cov12}
    Σ₁₃: {target: cov13}
    Σ₂₃: {target: cov23}
    σ²: {target: error_variance}
  - &of_estimates
    Estimate: {measure: mean_estimate}
    Bias: {measure: bias}
    MSE: {measure: mse}
  - &of_predictions
    Future: {target: [near, far]}
    Mean of:
      Predictions: {measure: mean_estimate}
      Truth less prediction: {measure: bias, scale: -1}
      Squared errors: {measure: mse}
      True values: {measure: mean_truth}
  - &of_intervals
    Future: {target: [near, far]}
    Measure:
      Width: {measure: width}
      Coverage: {measure: coverage}
      Interval score: {measure: interval_score}
  - &points [bias, mse]
  - &intervals [width, coverage, interval_score]
  - &by_length {x: target, x_label: Crack length}
  - &linear [swamy_l2, swamy_l3, erao_l2, erao_l3, mrao_l2, mrao_l3, lr]
  - &predictors [wmst, pbst, epb, mpb, pbliski, pbmswamy, hall, lr]
  - &nonlinear [wmst, mstconf, pbst, stconf, epb, mpb, pbliski, pbmswamy, hall, lr]
  - &stirnemann [wmst, pbst, stconf, mstconf]
  - &best_15 [swamy_l2, swamy_l3, erao_l3, mstconf, stconf, lr, mpb, wmst, pbmswamy, recommended]
  - &best_131 [swamy_l2, swamy_l3, mstconf, stconf, wmst, lr, mpb, pbliski, pbmswamy, hall, recommended]

tables:
  - name: "1"
    caption: Symbols
    see: docs/crack-growth.md
  - name: "2"
    caption: Estimates of the parameters, with the near observation missing
    note: >
      The true values are 36, -190, -0.7, 19, 846, 0.01, 48, 0.3, 2.5 and 0.04. WmSt draws around each
      specimen's mode; "prior draws" is the thesis's own form. Both are set against the same published row.
    rows:
      Measure: *of_estimates
      Method:
        WmSt: {method: wmst}
        WmSt (prior draws): {method: wmst_prior}
        mPB: {method: mpb}
        ePB: {method: epb}
        PBLiski: {method: pbliski}
        PBmSwamy: {method: pbmswamy}
    columns: {Parameter: *parameters}
    published: |
      36.1 -189   -0.7 16   600    5e-3  18   0.2  2    0.04
      36.1 -189   -0.7 16   600    5e-3  18   0.2  2    0.04
      36.2 -189   -0.7 17   702    7e-3  34   0.2  2    0.04
      36.4 -186.5 -0.7 15   700    7e-3  30   0.2  2    0.04
      35   -181   -0.7 20   820    0.01  41   0.3  2.5  0.04
      35   -186   -0.7 17   750.2  8e-3  38   0.2  2    0.04

      0.1  1      0    -3   -246   -4e-3 -30  -0.1 -0.5 0
      0.1  1      0    -3   -246   -4e-3 -30  -0.1 -0.5 0
      0.2  1      0    -2   -144   -3e-3 -14  -0.1 -0.5 0
      0.4  3.5    0    -4   -146   -3e-3 -18  -0.1 -0.5 0
      -1   9      0    1    -26    0     -7   0    0    0
      -1   4      0    -2   -95.8  -2e-3 -10  -0.1 -0.5 0

      0.35 19     2e-4 43   109660 2e-5  1640 3e-2 1.2  4e-5
      0.35 19     2e-4 43   109660 2e-5  1640 3e-2 1.2  4e-5
      0.35 16.2   1e-4 44.2 73052  1e-5  1490 2e-2 1.03 1e-5
      0.6  17     2e-4 46   76012  1e-5  1590 2e-2 1.08 1e-5
      2    96     5e-4 13   1450   6e-6  50   8e-4 0.01 5e-7
      3.2  48.2   7e-4 38   63130  1e-5  1415 2e-2 0.9  5e-7
  - name: "3"
    caption: Estimates of the parameters, with the far observation missing
    note: >
      Only the fit from prior draws depends on which observation is missing. The other two end at the
      maximum of the observed data's likelihood, and so repeat Table 2.
    rows:
      Measure: *of_estimates
      Method:
        WmSt: {method: wmst}
        WmSt (prior draws): {method: wmst_prior_far}
        PBLiski: {method: pbliski}
    columns: {Parameter: *parameters}
    published: |
      35.5 -188.5  -0.7 12   530    6e-3  10   0.1  2    0.04
      35.5 -188.5  -0.7 12   530    6e-3  10   0.1  2    0.04
      34.4 -182.03 -0.7 18   810    0.01  39   0.3  2.5  0.04

      -0.5 1.5     0    -7   -316   -4e-3 -38  -0.2 -0.5 0
      -0.5 1.5     0    -7   -316   -4e-3 -38  -0.2 -0.5 0
      -1.4 7.9     0    2    -36    0     -9   0    0    0

      0.4  18.2    1e-4 58.2 125131 2e-5  2305 6e-2 2    5e-5
      0.4  18.2    1e-4 58.2 125131 2e-5  2305 6e-2 2    5e-5
      2.5  74      2e-4 20   1610   6e-6  84   5e-4 0.01 5e-7
  - name: "4"
    caption: Predictions at lengths 11 (near) and 28.8 (far)
    rows: *of_predictions
    columns:
      Method:
        WmSt: {method: wmst}
        WmSt (prior draws): {method: wmst_prior}
        PBSt: {method: pbst}
        PBSt (random walk): {method: pbst_chain}
        ePB: {method: epb}
        mPB: {method: mpb}
    published: |
      0.82 0.82 0.67  0.67  0.57 0.55
      0.01 0.01 0     0     0.02 0.1
      0.06 0.06 0.1   0.1   8.7  7.6
      0.83 0.83 0.67  0.67  0.6  0.7
      17.5 17.5 17.8  17.8  17.8 17.8
      0.06 0.06 -0.07 -0.07 -0.4 -0.13
      1.4  1.4  2.5   2.5   8.8  9.5
      17.6 17.6 17.7  17.7  17.4 17.7
  - name: "5"
    caption: Predictions at lengths 11 (near) and 28.8 (far), continued
    rows: *of_predictions
    columns:
      Method:
        PBLiski: {method: pbliski}
        PBmSwamy: {method: pbmswamy}
        Hall: {method: hall}
        LR: {method: lr}
        Recommended: {method: recommended, published: false}
    published: |
      0.5   0.71  1.027 0.85
      0.002 -0.01 0.002 0.008
      0.04  0.07  0.05  0.08
      0.5   0.7   1.029 0.86
      17.63 17.85 17.85 17.76
      0.2   -0.17 -0.17 0.04
      0.85  8.4   0.9   2.1
      17.44 17.68 17.68 17.72
  - name: "6"
    caption: 95% prediction intervals
    rows: *of_intervals
    columns:
      Method:
        WmSt: {method: wmst}
        WmSt (prior draws): {method: wmst_prior}
        mStConf: {method: mstconf}
        mStConf (prior draws): {method: mstconf_prior}
        mStConf (α alone): {method: mstconf_alpha, published: again}
        mStConf (α alone, prior draws): {method: mstconf_alpha_prior, published: again}
        PBSt: {method: pbst}
        PBSt (random walk): {method: pbst_chain}
        PBSt with the error: {method: pbst_error, published: false}
        StConf: {method: stconf}
        StConf (random walk): {method: stconf_chain, published: again}
        LR: {method: lr}
    published: |
      10.3  10.3  19.2  19.2  0.4  0.4  0.7 1.1
      90%   90%   93%   93%   40%  40%  73% 94%
      15.3  15.3  22.9  22.9  4.9  4.9  2.4 1.45
      10.13 10.13 16.9  16.9  2.3  2.3  6.1 5.6
      93%   93%   96%   96%   46%  46%  87% 94%
      13.18 13.18 18.21 18.21 20.9 20.9 9.4 6.7
  - name: "7"
    caption: 95% prediction intervals, continued
    rows: *of_intervals
    columns:
      Method:
        PBLiski: {method: pbliski}
        PBmSwamy: {method: pbmswamy}
        Hall: {method: hall}
        ePB: {method: epb}
        mPB: {method: mpb}
        Recommended: {method: recommended, published: false}
    published: |
      0.92 1.1  0.9  11.3  11.1
      96%  96%  95%  94%   93%
      0.99 1.3  1.05 14.3  14.3
      3.4  10.6 3.4  10.6  10.4
      93%  92%  93%  91%   95%
      4.36 13.5 4.4  15.04 12.7
  - name: "8"
    caption: Estimates from Virkler's data, with 131 observations of the new specimen
    note: >
      The thesis shows one split, and does not say which. Ours are means over splits, and the
      difference allowed is the spread of a single split.
    published_replicates: 1
    where: {observed: 131, target: at_35.2}
    rows:
      Parameter:
        α₁: {measure: mean_alpha1}
        SE of α₁: {measure: mean_se_alpha1}
        α₂: {measure: mean_alpha2}
        SE of α₂: {measure: mean_se_alpha2}
        α₃: {measure: mean_alpha3}
        SE of α₃: {measure: mean_se_alpha3}
        Σ₁₁: {measure: mean_cov11}
        SE of Σ₁₁: {measure: mean_se_cov11}
        Σ₂₂: {measure: mean_cov22}
        SE of Σ₂₂: {measure: mean_se_cov22}
        Σ₃₃: {measure: mean_cov33}
        SE of Σ₃₃: {measure: mean_se_cov33}
        Σ₁₂: {measure: mean_cov12}
        SE of Σ₁₂: {measure: mean_se_cov12}
        Σ₁₃: {measure: mean_cov13}
        SE of Σ₁₃: {measure: mean_se_cov13}
        Σ₂₃: {measure: mean_cov23}
        SE of Σ₂₃: {measure: mean_se_cov23}
        σ²: {measure: mean_error_variance}
        SE of σ²: {measure: mean_se_error_variance}
        Log-likelihood: {measure: mean_loglik}
    columns:
      Method:
        WmSt: {method: wmst}
        mPB: {method: mpb}
        PBLiski: {method: pbliski}
        PBmSwamy: {method: pbmswamy}
    published: |
      35.02   35.13   35.08   35.06
      0.43    0.48    0.1     0.48
      -188.58 -189.02 -189.18 -189.33
      2.3     5.22    1.04    5.5
      -0.76   -0.76   -0.76   -0.76
      0.08    0.015   0.003   0.016
      7.07    8.4     7.7     8.02
      1.8     2.6     0.14    1.9
      745.2   944.2   936.4   1047.5
      123.5   419.2   17.5    257.8
      0.007   0.008   0.008   0.009
      3e-3    3e-3    1e-4    2e-3
      25.7    33.3    32.6    34.7
      34.01   23.1    0.6     17.07
      0.2     0.2     0.2     0.2
      0.07    0.07    0.003   0.06
      2.1     2.6     2.6     2.9
      1.6     1.2     0.05    0.7
      0.04    0.04    0.04    0.04
      6e-4    1e-3    6e-4    6e-4
      1091.7  1184.5  1134.7  1162.8

figures:
  - name: "1"
    caption: Virkler's data
    unavailable: It shows the data, which are not ours to ship, and compares no methods.
  - name: "2"
    caption: Predictions in the simulation
    measures: *points
    where: {target: [near, far], method: [wmst, pbst, epb, mpb, pbliski, pbmswamy, hall, lr, recommended]}
  - name: "3"
    caption: Prediction intervals in the simulation
    measures: *intervals
    where:
      target: [near, far]
      method: [wmst, mstconf, pbst, pbst_chain, pbst_error, stconf, epb, mpb, pbliski, pbmswamy, hall,
               lr, recommended]
  - name: "4"
    caption: Virkler's data, with the part to be predicted
    unavailable: It shows the data, which are not ours to ship, and compares no methods.
  - name: "5"
    caption: Predictions of the linear models, from 15 observations
    <<: *by_length
    measures: *points
    where: {observed: 15, method: *linear}
  - name: "6"
    caption: Intervals of the linear models, from 15 observations
    <<: *by_length
    measures: *intervals
    where: {observed: 15, method: *linear}
  - name: "7"
    caption: Predictions of the nonlinear model, from 15 observations
    <<: *by_length
    measures: *points
    where: {observed: 15, method: *predictors}
  - name: "8"
    caption: Intervals of the nonlinear model, from 15 observations
    <<: *by_length
    measures: *intervals
    where: {observed: 15, method: *nonlinear}
  - name: "9"
    caption: Predictions of ePB and mPB, from 15 observations
    <<: *by_length
    measures: *points
    where: {observed: 15, method: [epb, mpb]}
  - name: "10"
    caption: Intervals of ePB and mPB, from 15 observations
    <<: *by_length
    measures: *intervals
    where: {observed: 15, method: [epb, mpb]}
  - name: "11"
    caption: Predictions of Stirnemann's methods, from 15 observations
    <<: *by_length
    measures: *points
    where: {observed: 15, method: [wmst, pbst]}
  - name: "12"
    caption: Intervals of Stirnemann's methods, from 15 observations
    <<: *by_length
    measures: *intervals
    where: {observed: 15, method: *stirnemann}
  - name: "13"
    caption: Predictions of the thesis's best methods, from 15 observations
    <<: *by_length
    measures: *points
    where: {observed: 15, method: *best_15}
  - name: "14"
    caption: Intervals of the thesis's best methods, from 15 observations
    <<: *by_length
    measures: *intervals
    where: {observed: 15, method: *best_15}
  - name: "15"
    caption: Predictions of the linear models, from 131 observations
    <<: *by_length
    measures: *points
    where: {observed: 131, method: *linear}
  - name: "16"
    caption: Intervals of the linear models, from 131 observations
    <<: *by_length
    measures: *intervals
    where: {observed: 131, method: *linear}
  - name: "17"
    caption: Predictions of the nonlinear model, from 131 observations
    <<: *by_length
    measures: *points
    where: {observed: 131, method: *predictors}
  - name: "18"
    caption: Intervals of the nonlinear model, from 131 observations
    <<: *by_length
    measures: *intervals
    where: {observed: 131, method: *nonlinear}
  - name: "19"
    caption: Predictions of ePB and mPB, from 131 observations
    <<: *by_length
    measures: *points
    where: {observed: 131, method: [epb, mpb]}
  - name: "20"
    caption: Intervals of ePB and mPB, from 131 observations
    <<: *by_length
    measures: *intervals
    where: {observed: 131, method: [epb, mpb]}
  - name: "21"
    caption: Predictions of Stirnemann's methods, from 131 observations
    <<: *by_length
    measures: *points
    where: {observed: 131, method: [wmst, pbst]}
  - name: "22"
    caption: Intervals of Stirnemann's methods, from 131 observations
    <<: *by_length
    measures: *intervals
    where: {observed: 131, method: *stirnemann}
  - name: "23"
    caption: Predictions of the thesis's best methods, from 131 observations
    <<: *by_length
    measures: *points
    where: {observed: 131, method: *best_131}
  - name: "24"
    caption: Intervals of the thesis's best methods, from 131 observations
    <<: *by_length
    measures: *intervals
    where: {observed: 131, method: *best_131}
