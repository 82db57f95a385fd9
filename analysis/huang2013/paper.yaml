title: Huang, Meng and Yang (2013), nonlinear mixed models for volume and age
runs:
  quick: ["+scenario=huang2013 replicates=32"]
  full: ["+scenario=huang2013 replicates=1000"]
outcomes: {}
tables:
  - name: "1"
    caption: Summary of the data
    unavailable: It needs the 182 plots' data, which are not public.
  - name: "2"
    caption: Estimates, and goodness of fit on the fitting data
    unavailable: It needs the 103 plots' data, which are not public. Its estimates are the input of the other tables.
  - name: "3"
    caption: Goodness-of-fit measures
    see: docs/nonlinear.md
  - name: "4"
    caption: Three plots of the fitting data
    compute: simstudy.studies.papers.nonlinear.huang2013:calculations
    where: {step: final}
    rows:
      - {Method: {FO: {method: fo}}, Plot: {plot: [m1]}, Time: {time: [1, 2, 3]}}
      - {Method: {FO: {method: fo}}, Plot: {plot: [m2]}, Time: {time: [1, 2, 3]}}
      - {Method: {FO: {method: fo}}, Plot: {plot: [m3]}, Time: {time: [1, 2]}}
      - {Method: {FOCE: {method: foce}}, Plot: {plot: [m1]}, Time: {time: [1, 2, 3]}}
      - {Method: {FOCE: {method: foce}}, Plot: {plot: [m2]}, Time: {time: [1, 2, 3]}}
      - {Method: {FOCE: {method: foce}}, Plot: {plot: [m3]}, Time: {time: [1, 2]}}
    columns:
      Quantity:
        Age: {quantity: age, published: false, digits: 3}
        Volume: {quantity: volume, published: false, digits: 3}
        Vol_fix: {quantity: fixed}
        d_u1: {quantity: d_u1}
        d_u2: {quantity: d_u2}
        u1: {quantity: u1}
        u2: {quantity: u2}
        y_pred: {quantity: y_pred}
        y_res: {quantity: y_res}
    published: |
      138.126  -5291.53  628.03 -0.01533  0.11080 288.821  -3.440
      144.126  -6530.28  665.63 -0.01533  0.11080 317.975  -0.824
      151.159  -8662.86  715.03 -0.01533  0.11080 363.170   5.047
      108.962  -1713.28  465.61  0.00711 -0.13121  35.688  -2.582
      123.691  -3181.77  544.69  0.00711 -0.13121  29.600  10.485
      135.543  -4842.09  612.52  0.00711 -0.13121  20.748  -8.475
      150.872  -8546.10  712.79  0.00803  0.44998 402.985  13.006
      152.746  -9415.94  728.27  0.00803  0.44998 404.841 -11.056
      134.033   -316.59 1302.54 -0.00806  0.12306 286.473  -1.093
      138.954  -2569.47 1464.11 -0.00806  0.12306 317.017   0.134
      144.126  -7383.55 1737.20 -0.00806  0.12306 367.247   0.970
      107.955  -1368.35  138.83  0.01496 -0.16687  32.488   0.618
      121.427  -1604.53  135.57  0.01496 -0.16687  30.786   9.299
      131.842  -1753.76  127.58  0.01496 -0.16687  28.233 -15.960
      143.942 -31229.07 1932.13  0.00875  0.34883 408.965   7.026
      145.056 -32585.28 1909.53  0.00875  0.34883 400.501  -6.716
  - name: "5"
    caption: The formulas of FO and FOCE
    see: docs/nonlinear.md
  - name: "6"
    caption: Three new plots, by FO
    compute: simstudy.studies.papers.nonlinear.huang2013:calculations
    where: {method: fo, step: final}
    rows:
      - {Plot: {plot: [v1]}, Time: {time: [1, 2, 3, 4, 5]}}
      - {Plot: {plot: [v2]}, Time: {time: [1, 2]}}
      - {Plot: {plot: [v3]}, Time: {time: [1, 2, 3]}}
    columns:
      Quantity:
        Age: {quantity: age, published: false, digits: 3}
        Volume: {quantity: volume, published: false, digits: 3}
        Vol_fix: {quantity: fixed}
        d_u1: {quantity: d_u1}
        d_u2: {quantity: d_u2}
        u1: {quantity: u1}
        u2: {quantity: u2}
        y_pred: {quantity: y_pred}
        y_res: {quantity: y_res}
    published: |
      154.516 -12357.79 759.08  0.01639  0.29303 174.400  -7.588
      151.355 -14224.01 758.39  0.01639  0.29303 140.448  13.965
      149.051 -14901.80 752.69  0.01639  0.29303 125.365  10.296
      146.768 -15407.33 745.79  0.01639  0.29303 112.773   2.100
      143.647 -15941.56 735.18  0.01639  0.29303  97.789 -18.689
      68.349     434.39 266.93 -0.01516 -0.09195  37.222 -17.223
      89.688    -416.56 368.21 -0.01516 -0.09195  62.146  13.081
      71.008     356.63 279.19  0.00190 -0.16995  24.237   8.643
      80.831       1.81 325.37  0.00190 -0.16995  25.537   0.871
      92.148    -550.82 380.31  0.00190 -0.16995  26.469  -8.749
  - name: "7"
    caption: Three new plots, by FOCE, with the first steps for one
    compute: simstudy.studies.papers.nonlinear.huang2013:calculations
    where: {method: foce}
    note: In steps 1 to 3, u1 and u2 are the step's result, and the other columns its input.
    rows:
      - {Step: {step: ["1"]}, Plot: {plot: [v1]}, Time: {time: [1, 2, 3, 4, 5]}}
      - {Step: {step: ["2"]}, Plot: {plot: [v1]}, Time: {time: [1, 2, 3, 4, 5]}}
      - {Step: {step: ["3"]}, Plot: {plot: [v1]}, Time: {time: [1, 2, 3, 4, 5]}}
      - {Step: {step: [final]}, Plot: {plot: [v1]}, Time: {time: [1, 2, 3, 4, 5]}}
      - {Step: {step: [final]}, Plot: {plot: [v2]}, Time: {time: [1, 2]}}
      - {Step: {step: [final]}, Plot: {plot: [v3]}, Time: {time: [1, 2, 3]}}
    columns:
      Quantity:
        Age: {quantity: age, published: false, digits: 3}
        Volume: {quantity: volume, published: false, digits: 3}
        Vol_fix: {quantity: fixed}
        d_u1: {quantity: d_u1}
        d_u2: {quantity: d_u2}
        y_pred: {quantity: y_pred}
        y_res: {quantity: y_res}
        u1: {quantity: u1}
        u2: {quantity: u2}
    published: |
      144.263 -11942.11 708.71       -       -  0.01665  0.32237
      139.487 -13499.55 698.92       -       -  0.01665  0.32237
      136.599 -14039.71 689.81       -       -  0.01665  0.32237
      133.883 -14429.90 680.31       -       -  0.01665  0.32237
      130.306 -14826.26 666.91       -       -  0.01665  0.32237
      144.263 -14850.90 676.90 137.787  29.025  0.01437  0.32107
      139.487 -13263.79 545.73 108.915  45.498  0.01437  0.32107
      136.599 -12490.57 493.62  97.750  37.911  0.01437  0.32107
      133.883 -11824.83 452.52  89.055  25.818  0.01437  0.32107
      130.306 -11014.71 406.20  79.367  -0.267  0.01437  0.32107
      144.263 -18491.83 858.32 174.717  -7.905  0.01561  0.34510
      139.487 -17085.61 714.37 142.572  11.841  0.01561  0.34510
      136.599 -16323.01 655.03 129.714   5.947  0.01561  0.34510
      133.883 -15638.78 607.37 119.527  -4.654  0.01561  0.34510
      130.306 -14776.99 552.68 107.988 -28.888  0.01561  0.34510
      144.263 -18376.22 845.05 172.016  -5.204  0.01549  0.34226
      139.487 -16730.03 693.78 138.461  15.952  0.01549  0.34226
      136.599 -15882.74 632.39 125.230  10.431  0.01549  0.34226
      133.883 -15137.21 583.47 114.825   0.048  0.01549  0.34226
      130.306 -14213.15 527.78 103.122 -24.022  0.01549  0.34226
      69.097    4917.70 159.44  40.827 -20.828 -0.01291 -0.00138
      89.765    6689.36 250.91  61.117  14.110 -0.01291 -0.00138
      71.698    1405.50  85.59  21.769  11.111 -0.01014 -0.23744
      81.246    1511.77 102.17  25.381   1.028 -0.01014 -0.23744
      92.115    1598.90 123.20  29.850 -12.130 -0.01014 -0.23744
  - name: "8"
    caption: Goodness of fit on the application data
    unavailable: It needs the 79 plots' data, which are not public.
  - name: "9"
    caption: Proportional adjustment of FO predictions
    compute: simstudy.studies.papers.nonlinear.huang2013:adjustments
    rows:
      - {Plot: {plot: ["1"]}, Time: {time: [1, 2, 3, 4]}}
      - {Plot: {plot: ["2"]}, Time: {time: [1]}}
      - {Plot: {plot: ["3"]}, Time: {time: [1, 2]}}
      - {Plot: {plot: ["4"]}, Time: {time: [1, 2, 3]}}
    columns:
      Quantity:
        Age: {quantity: age, published: false, digits: 3}
        Volume: {quantity: volume, published: false, digits: 3}
        y_pred: {quantity: y_pred}
        y_res: {quantity: y_res}
        e%: {quantity: bias_percent}
        Mean: {quantity: mean}
        Mean y_pred: {quantity: mean_pred}
        PAR: {quantity: ratio}
        y_adj: {quantity: y_adj}
        e_adj: {quantity: e_adj}
    published: |
      1.755  -0.091 -10.033 3.013  3.315 0.909  1.595  0.069
      2.096   0.240 -10.033 3.013  3.315 0.909  1.905  0.431
      3.651  -0.135 -10.033 3.013  3.315 0.909  3.318  0.198
      5.757  -1.223 -10.033 3.013  3.315 0.909  5.232 -0.698
      10.254 -1.086 -11.843 9.168 10.254 0.894  9.168  0.000
      3.116  -1.677 -69.423 2.275  3.854 0.590  1.839 -0.400
      4.592  -1.482 -69.423 2.275  3.854 0.590  2.710  0.400
      6.537  -1.295 -12.223 8.381  9.405 0.891  5.825 -0.583
      9.229  -2.803 -12.223 8.381  9.405 0.891  8.224 -1.798
      12.449  1.025 -12.223 8.381  9.405 0.891 11.093  2.381
  - name: "10"
    caption: Goodness of fit by plot, before and after adjustment
    compute: simstudy.studies.papers.nonlinear.huang2013:goodness
    note: An empty cell has a zero denominator. For the adjusted CC of plot 2, which is 0/0, the report prints 0.000.
    rows:
      Predictions: {Unadjusted: {adjusted: false}, Adjusted: {adjusted: true}}
      Plot: {plot: ["1", "2", "3", "4"]}
    columns:
      Quantity:
        Bias: {quantity: bias}
        Bias %: {quantity: bias_percent}
        SD: {quantity: sd}
        MAD: {quantity: mad}
        MSE: {quantity: mse}
        R2: {quantity: r2}
        CC: {quantity: cc}
        MPE: {quantity: mpe}
        MAPE: {quantity: mape}
        e10: {quantity: e10}
        Delta: {quantity: delta}
    published: |
      -0.302 -10.033 0.636 0.422 0.395  0.674 0.896  -6.502 11.634  50.000 0.496
      -1.086 -11.843     - 1.086 1.179      - 0.000 -11.843 11.843 100.000 1.179
      -1.579 -69.423 0.138 1.579 2.503 -2.585 0.330 -82.072 82.072 100.000 2.512
      -1.024 -12.223 1.928 1.708 3.528  0.733 0.824 -20.239 25.310  66.667 4.767
      0.000    0.000 0.489 0.349 0.179  0.852 0.945   3.209 10.904  50.000 0.239
      0.000    0.000     - 0.000 0.000      -     -   0.000  0.000   0.000 0.000
      0.000    0.000 0.566 0.400 0.160  0.771 0.820  -7.466 20.325 100.000 0.320
      0.000    0.000 2.149 1.587 3.080  0.767 0.827  -7.143 18.923 100.000 4.620
  - name: "11"
    caption: Goodness of fit of population averages
    unavailable: It needs the 182 plots' data, which are not public.
  - name: S1
    caption: "Simulation, not in the report: bias in per cent of the true value"
    where: {measure: relative_bias, scale: 100, digits: 1}
    rows:
      - &mixed {Plots: {Positive: {positive: true}}, Method: {method: [fo, foce, lindstrom_bates]}}
      - {<<: *mixed, Plots: {All: {positive: false}}}
    columns:
      Parameter: {target: [b1, b2, var_u1, cov_u12, var_u2, residual_variance]}
  - name: S2
    caption: "Simulation, not in the report: the fixed parameters and their 95% intervals"
    rows:
      Plots: &plots {Positive: {positive: true}, All: {positive: false}}
      Method: {method: [nls, fo, foce, lindstrom_bates]}
    columns:
      Parameter: {target: [b1, b2]}
      Measure:
        Bias %: {measure: relative_bias, scale: 100, digits: 2}
        SD: {measure: empirical_se, digits: 4}
        Mean SE: {measure: model_se, digits: 4}
        Coverage: {measure: coverage, digits: 3}
  - name: S3
    caption: "Simulation, not in the report: 95% forecasts from 1, 2 and 3 earlier measurements"
    rows:
      Plots: *plots
      Method: {method: [nls, fo, foce, lindstrom_bates, foce_posterior, mismatched, oracle]}
    columns:
      Measure:
        Coverage: {measure: coverage, digits: 3}
        Score: {measure: interval_score, digits: 1}
      Earlier: {target: [from_1, from_2, from_3]}
figures:
  - name: "1"
    caption: Population and subject-specific curves
    unavailable: It is an illustration.
  - name: "2"
    caption: The measured trajectories
    unavailable: It needs the 182 plots' data, which are not public.
  - name: "3"
    caption: Predicted curves of three plots of the fitting data
    draw: simstudy.studies.papers.nonlinear.huang2013:figure_3
    note: These are the panels (b). The others need data that are not public.
  - name: "4"
    caption: Predicted curves of three new plots
    draw: simstudy.studies.papers.nonlinear.huang2013:figure_4
    note: These are the panels (c). The others need data that are not public.
  - name: "5"
    caption: FO predictions before (solid) and after (dashed) adjustment
    draw: simstudy.studies.papers.nonlinear.huang2013:figure_5
  - name: "6"
    caption: Population averages from the fixed parameters
    draw: simstudy.studies.papers.nonlinear.huang2013:figure_6
    note: The report draws these curves over its data, which are not public.
  - name: "7"
    caption: Population averages from one combined plot
    unavailable: It needs the 79 plots' data, which are not public.
