title: Jiang and Zhang (2002), Distribution-free prediction intervals in mixed linear models
level: 0.9
published_replicates: 1000
runs:
  quick: ["+scenario=jiang2002 replicates=200"]
  full:
    - +scenario=jiang2002 replicates=5000
      methods=[ols,eblue,lr,normal,eblue_shortest,convolution,convolution_scaled]
    - +scenario=lmm_split case=[1,2,3,4] level=0.9 replicates=2000
    - +scenario=lmm_crossed case=[1,2,3,4] level=0.9 replicates=2000
      methods=[ols,eblue,lr,normal,convolution,convolution_scaled]
    - +scenario=lmm_slope case=[1,2,3,4] n=[6,24] level=0.9 replicates=1000
outcomes: {}
anchors:
  - &cases {I: {case: 1}, II: {case: 2}, III: {case: 3}, IV: {case: 4}}
  - &nested {m: 100, n_small: 2, n_large: 6, target: y_new}
  - &by_case
    Case: *cases
    Measure:
      Coverage: {measure: coverage, scale: 100, digits: 1}
      Length: {measure: width, digits: 2}
tables:
  - name: "1"
    caption: Coverage in per cent by age category x, and average length, of 90% intervals
    where: {<<: *nested, measure: coverage, scale: 100, digits: 1}
    note: O is the OLS interval, E the EBLUE interval and L the normal regression interval.
    rows:
      x:
        "1": {target: y_new_1}
        "2": {target: y_new_2}
        "3": {target: y_new_3}
        "4": {target: y_new_4}
        "5": {target: y_new_5}
        "6": {target: y_new_6}
        "7": {target: y_new_7}
        "8": {target: y_new_8}
        "9": {target: y_new_9}
        "10": {target: y_new_10}
        "11": {target: y_new_11}
        "12": {target: y_new_12}
        Average length: {measure: width, scale: 1, digits: 2}
    columns:
      Case: *cases
      Interval: {O: {method: ols}, E: {method: eblue}, L: {method: lr}}
    published: |
      90 90 90   89 89 92   90 91 93   90 90 94
      90 90 90   89 89 91   91 91 93   89 90 96
      88 88 88   91 91 93   90 89 92   88 89 96
      90 90 89   91 91 93   89 89 91   89 89 97
      89 89 89   89 89 92   90 90 92   90 90 96
      89 89 90   89 89 92   91 91 93   90 90 97
      89 88 89   90 90 92   90 90 93   88 89 96
      90 90 90   90 90 92   89 89 91   90 90 97
      90 90 91   89 89 92   89 89 91   89 89 96
      89 89 90   91 90 93   89 89 93   88 88 95
      90 90 90   89 89 93   89 89 92   89 89 97
      89 89 89   89 89 92   91 91 93   89 89 96
      4.6 4.6 4.7   7.0 7.0 7.9   8.1 8.1 9.0   12.1 12.1 14.3
  - name: "2"
    caption: Estimates for the lead data
    unavailable: The data are not public. examples/lead_in_soil.py fits the model to simulated data.
  - name: "3"
    caption: Prediction intervals for the lead data
    unavailable: The data are not public. examples/lead_in_soil.py makes this table from simulated data.
  - name: A
    caption: Not in the paper. The design of Table 1, over all categories, with further intervals
    where: *nested
    rows:
      Method: {method: [ols, eblue, eblue_shortest, lr, normal, convolution, convolution_scaled]}
    columns: *by_case
  - name: B
    caption: Not in the paper. Example 6, with 100 clusters of 6 and 200 single rows
    where: {m: 100, n: 6, singles: 200}
    rows:
      Future row: {In a cluster: {target: y_new}, Single: {target: y_single}}
      Method: {method: [ols, eblue, lr, normal]}
    columns: *by_case
  - name: C
    caption: Not in the paper. Example 5, two crossed factors of 20 levels
    where: {m: 20, n: 20, singles: null, target: y_new}
    rows:
      Method: {method: [ols, eblue, lr, normal, convolution, convolution_scaled]}
    columns: *by_case
  - name: D
    caption: Not in the paper. Section 3, a random intercept and slope in 100 clusters of n
    where: {m: 100, singles: null, target: y_new}
    note: Here eblue treats each of the twelve categories of x as a sub-model.
    rows:
      n: {n: [6, 24]}
      Method: {method: [eblue, lr, normal, convolution, convolution_scaled]}
    columns: *by_case
