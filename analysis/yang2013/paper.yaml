title: Yang (2013), Prediction Intervals in Generalized Linear Mixed Models
level: 0.95
published_replicates: 1000
runs:
  quick:
    - +scenario=yang2013 family=poisson m=10 n=5 replicates=64 bootstrap=49 zero_sigma=[keep,discard]
      methods=[pl_scaled,laplace,quadrature,bp,bp_naive,bp_2tr,blp,blp_naive,hpd,recommended,oracle]
    - +scenario=yang2013 family=poisson m=10 n=5 replicates=64 bootstrap=49
      methods=[pl_scaled_alg1,laplace_alg1,quadrature_alg1,bp_alg1,bp_naive_alg1,blp_alg1,blp_naive_alg1]
    - +scenario=yang2013 family=poisson m=10 n=5 replicates=64 bootstrap=49 zero_sigma=[keep,discard]
      methods=[pl_scaled_uboot,laplace_uboot,quadrature_uboot,bp_uboot,bp_naive_uboot,blp_uboot,blp_naive_uboot]
  medium:
    - +scenario=yang2013 replicates=2000 zero_sigma=[keep,discard]
      methods=[pl,pl_scaled,laplace,quadrature,bp,bp_naive,bp_2tr,blp,blp_naive]
    - +scenario=yang2013 replicates=2000 methods=[recommended,oracle]
    - +scenario=yang2013 replicates=200 zero_sigma=[keep,discard] family=[poisson,bernoulli] methods=[hpd]
    - +scenario=yang2013 replicates=200 family=poisson m=10 n=5 beta=1 methods=[hpd]
      hpd_shape=[0.01,1] hpd_scale=[0.001,0.01,1] zero_sigma=[keep,discard]
    - +scenario=yang2013 replicates=200 family=bernoulli m=10 n=5 beta=0.5 methods=[hpd]
      hpd_shape=[0.01,1] hpd_scale=[0.001,0.01,1] zero_sigma=[keep,discard]
    - +scenario=yang2013 replicates=200 bootstrap=199
      methods=[pl_scaled_alg1,laplace_alg1,quadrature_alg1,bp_alg1,bp_naive_alg1,blp_alg1,blp_naive_alg1]
    - +scenario=yang2013 replicates=200 bootstrap=199 zero_sigma=discard
      methods=[pl_scaled_uboot,laplace_uboot,quadrature_uboot,bp_uboot,bp_naive_uboot,blp_uboot,blp_naive_uboot]
    - +scenario=yang2013 replicates=200 bootstrap=199 m=10 n=5 zero_sigma=[keep,discard] methods=[bp_uboot]
  large:
    - +scenario=yang2013 zero_sigma=[keep,discard]
      methods=[pl,pl_scaled,laplace,quadrature,bp,bp_naive,bp_2tr,blp,blp_naive]
    - +scenario=yang2013 methods=[recommended,oracle]
    - +scenario=yang2013 zero_sigma=[keep,discard] family=[poisson,bernoulli] methods=[hpd]
    - +scenario=yang2013 family=poisson m=10 n=5 beta=1 methods=[hpd]
      hpd_shape=[0.01,1] hpd_scale=[0.001,0.01,1] zero_sigma=[keep,discard]
    - +scenario=yang2013 family=bernoulli m=10 n=5 beta=0.5 methods=[hpd]
      hpd_shape=[0.01,1] hpd_scale=[0.001,0.01,1] zero_sigma=[keep,discard]
    - +scenario=yang2013 replicates=256
      methods=[pl_scaled_alg1,laplace_alg1,quadrature_alg1,bp_alg1,bp_naive_alg1,blp_alg1,blp_naive_alg1]
    - +scenario=yang2013 replicates=256 zero_sigma=discard
      methods=[pl_scaled_uboot,laplace_uboot,quadrature_uboot,bp_uboot,bp_naive_uboot,blp_uboot,blp_naive_uboot]
    - +scenario=yang2013 replicates=256 m=10 n=5 zero_sigma=[keep,discard] methods=[bp_uboot]
  full:
    - +scenario=yang2013 zero_sigma=[keep,discard]
      methods=[pl,pl_scaled,laplace,quadrature,bp,bp_naive,bp_2tr,blp,blp_naive]
    - +scenario=yang2013 methods=[recommended,oracle]
    - +scenario=yang2013 zero_sigma=[keep,discard] family=[poisson,bernoulli] methods=[hpd]
    - +scenario=yang2013 family=poisson m=10 n=5 beta=1 methods=[hpd]
      hpd_shape=[0.01,1] hpd_scale=[0.001,0.01,1] zero_sigma=[keep,discard]
    - +scenario=yang2013 family=bernoulli m=10 n=5 beta=0.5 methods=[hpd]
      hpd_shape=[0.01,1] hpd_scale=[0.001,0.01,1] zero_sigma=[keep,discard]
    - +scenario=yang2013
      methods=[pl_scaled_alg1,laplace_alg1,quadrature_alg1,bp_alg1,bp_naive_alg1,blp_alg1,blp_naive_alg1]
    - +scenario=yang2013 zero_sigma=discard
      methods=[pl_scaled_uboot,laplace_uboot,quadrature_uboot,bp_uboot,bp_naive_uboot,blp_uboot,blp_naive_uboot]
    - +scenario=yang2013 m=10 n=5 zero_sigma=[keep,discard] methods=[bp_uboot]
where: {target: w, zero_sigma: [null, keep]}
outcomes:
  variant: '-link| if σ̂ > 0'
  reading: 'if σ̂ > 0'
  floor: {column: Oracle, share: 0.75}
anchors:
  - &discard {zero_sigma: discard, published: again}
  - &negbin
    κ: {kappa: [1, 2, 5]}
    β₀: {beta: [1, 2]}
    σ: {sigma: [0.2, 0.4]}
  - &poisson
    β₀: {beta: [1, 1.5, 2, 2.5]}
    σ: {sigma: [0.2, 0.4]}
  - &bernoulli
    β₀: {beta: [-2.5, -0.5, 0.5, 2]}
    σ: {sigma: [0.2, 2]}
  - &hpd {method: hpd, hpd_shape: 0.01, hpd_scale: 0.01}
  - &bp_coverage
    Prediction interval:
      "(3.14)": {method: bp}
      "(3.14) if σ̂ > 0": {<<: *discard, method: bp}
      "(3.14) w/BS": {method: bp_alg1}
      "(3.14) w/BS if σ̂ > 0": {<<: *discard, method: bp_uboot}
      "(3.15)": {method: bp_naive}
      "(3.15) if σ̂ > 0": {<<: *discard, method: bp_naive}
      "(3.15) w/BS": {method: bp_naive_alg1}
      "(3.15) w/BS if σ̂ > 0": {<<: *discard, method: bp_naive_uboot}
      SAS/PL: {method: pl_scaled}
      "SAS/PL if σ̂ > 0": {<<: *discard, method: pl_scaled}
      SAS/PL w/BS: {method: pl_scaled_alg1}
      "SAS/PL w/BS if σ̂ > 0": {<<: *discard, method: pl_scaled_uboot}
      SAS/L: {method: laplace}
      "SAS/L if σ̂ > 0": {<<: *discard, method: laplace}
      SAS/L w/BS: {method: laplace_alg1}
      "SAS/L w/BS if σ̂ > 0": {<<: *discard, method: laplace_uboot}
      SAS/Q: {method: quadrature}
      "SAS/Q if σ̂ > 0": {<<: *discard, method: quadrature}
      SAS/Q w/BS: {method: quadrature_alg1}
      "SAS/Q w/BS if σ̂ > 0": {<<: *discard, method: quadrature_uboot}
  - &blp_columns
    Correlation of two terms in (3.2): {method: blp, measure: error_correlation}
    "Correlation of two terms in (3.2) if σ̂ > 0": {<<: *discard, method: blp, measure: error_correlation}
    "(3.8)": {method: blp}
    "(3.8) if σ̂ > 0": {<<: *discard, method: blp}
    "(3.8) w/BS": {method: blp_alg1}
    "(3.8) w/BS if σ̂ > 0": {<<: *discard, method: blp_uboot}
    "(3.9)": {method: blp_naive}
    "(3.9) if σ̂ > 0": {<<: *discard, method: blp_naive}
    "(3.9) w/BS": {method: blp_naive_alg1}
    "(3.9) w/BS if σ̂ > 0": {<<: *discard, method: blp_naive_uboot}
  - &blp_coverage
    Prediction interval:
      <<: *blp_columns
      "(3.14) w/2tr(AB)": {method: bp_2tr}
      "(3.14) w/2tr(AB) if σ̂ > 0": {<<: *discard, method: bp_2tr}
  - &blp_coverage_and_hpd
    Prediction interval:
      <<: *blp_columns
      HPD: {<<: *hpd, target: mu}
      "HPD if σ̂ > 0": {<<: [*hpd, *discard], target: mu}
      "(3.14) w/2tr(AB)": {method: bp_2tr}
      "(3.14) w/2tr(AB) if σ̂ > 0": {<<: *discard, method: bp_2tr}
  - &bootstrap_columns
    "(3.14) w/BS": {method: bp_alg1}
    "(3.14) w/BS if σ̂ > 0": {<<: *discard, method: bp_uboot}
    "(3.15) w/BS": {method: bp_naive_alg1}
    "(3.15) w/BS if σ̂ > 0": {<<: *discard, method: bp_naive_uboot}
    "(3.8) w/BS": {method: blp_alg1}
    "(3.8) w/BS if σ̂ > 0": {<<: *discard, method: blp_uboot}
    "(3.9) w/BS": {method: blp_naive_alg1}
    "(3.9) w/BS if σ̂ > 0": {<<: *discard, method: blp_naive_uboot}
  - &widths
    n: {n: [5, 10]}
    Interval:
      <<: *bootstrap_columns
      Oracle: {method: oracle, published: false}
  - &widths_and_hpd
    n: {n: [5, 10]}
    Interval:
      <<: *bootstrap_columns
      HPD: *hpd
      "HPD if σ̂ > 0": {<<: [*hpd, *discard]}
      Oracle: {method: oracle, published: false}
  - &recommended
    Measure:
      Coverage: {measure: coverage_failures_as_misses}
      Width: {measure: width}
    m: {m: [10, 20]}
    n: {n: [5, 10]}
  - &bp_note >-
    The dissertation does not mention data sets with an estimated σ of 0. They are common here.
    A column "if σ̂ > 0" leaves them out, and such bootstrap draws too, and redraws the effects;
    the share left out is counted among the failed replicates. The other columns are as written.
  - &blp_note >-
    M₁ and A(θ) are the expectations that section 3.1 defines, not the closed forms of section 4.
    The HPD interval's prior is not stated; ours is inverse gamma(0.01, 0.01).
  - &width_note >-
    The dissertation does not state the scale of its widths, so they are compared on both. Many
    are below the oracle's, which knows the parameters.
  - &poisson_width_note >-
    The scale is not stated, so the widths are compared on both. One entry lacks its decimal point
    in our copy, and is read as 2.263.
tables:
  - name: "1-1"
    caption: Negative binomial coverage, (m, n) = (10, 5)
    where: {family: negbin, m: 10, n: 5, measure: coverage}
    rows: *negbin
    columns: *bp_coverage
    published: |
      0.900 0.938 0.885 0.933 0.879 0.901 0.881 0.903 0.882 0.905
      0.902 0.939 0.889 0.934 0.873 0.898 0.875 0.901 0.876 0.902
      0.905 0.936 0.901 0.931 0.875 0.897 0.876 0.899 0.876 0.903
      0.899 0.934 0.896 0.928 0.876 0.899 0.876 0.901 0.877 0.904
      0.908 0.938 0.905 0.935 0.869 0.896 0.871 0.898 0.873 0.901
      0.911 0.940 0.907 0.936 0.871 0.899 0.872 0.900 0.872 0.902
      0.905 0.941 0.899 0.939 0.868 0.894 0.870 0.896 0.871 0.899
      0.902 0.939 0.895 0.936 0.873 0.897 0.874 0.899 0.875 0.900
      0.898 0.943 0.892 0.938 0.878 0.903 0.879 0.904 0.881 0.905
      0.894 0.941 0.889 0.937 0.875 0.899 0.876 0.903 0.877 0.904
      0.896 0.943 0.892 0.939 0.872 0.894 0.873 0.896 0.874 0.897
      0.893 0.942 0.887 0.936 0.876 0.898 0.877 0.901 0.879 0.903
    note: *bp_note
  - name: "1-2"
    caption: Negative binomial coverage, (m, n) = (10, 5)
    where: {family: negbin, m: 10, n: 5, measure: coverage}
    rows: *negbin
    columns: *blp_coverage
    published: |
      -0.002 0.903 0.937 0.886 0.930 0.912
      0.009 0.904 0.938 0.901 0.936 0.908
      0.012 0.902 0.935 0.898 0.929 0.913
      -0.006 0.898 0.932 0.895 0.930 0.901
      0.003 0.906 0.941 0.903 0.934 0.917
      -0.005 0.912 0.943 0.910 0.935 0.920
      0.007 0.903 0.940 0.897 0.936 0.909
      -0.001 0.903 0.938 0.899 0.935 0.911
      -0.006 0.900 0.940 0.891 0.937 0.904
      0.014 0.895 0.939 0.890 0.935 0.901
      -0.011 0.898 0.944 0.892 0.941 0.903
      0.012 0.891 0.941 0.886 0.938 0.900
    note: *blp_note
  - name: "2-1"
    caption: Negative binomial coverage, (m, n) = (10, 10)
    where: {family: negbin, m: 10, n: 10, measure: coverage}
    rows: *negbin
    columns: *bp_coverage
    published: |
      0.909 0.941 0.895 0.936 0.892 0.904 0.894 0.907 0.895 0.909
      0.912 0.942 0.909 0.938 0.890 0.901 0.891 0.903 0.891 0.905
      0.914 0.939 0.912 0.935 0.903 0.912 0.904 0.914 0.905 0.916
      0.916 0.943 0.913 0.940 0.906 0.916 0.906 0.917 0.906 0.918
      0.911 0.939 0.908 0.936 0.908 0.915 0.910 0.916 0.911 0.917
      0.915 0.942 0.912 0.940 0.904 0.912 0.906 0.913 0.906 0.914
      0.920 0.940 0.916 0.938 0.898 0.908 0.901 0.910 0.902 0.912
      0.917 0.939 0.915 0.935 0.896 0.903 0.897 0.904 0.899 0.906
      0.915 0.943 0.914 0.942 0.899 0.906 0.901 0.910 0.903 0.911
      0.918 0.941 0.916 0.938 0.901 0.909 0.902 0.911 0.904 0.912
      0.909 0.941 0.905 0.937 0.902 0.912 0.904 0.913 0.905 0.915
      0.907 0.938 0.903 0.935 0.905 0.913 0.906 0.915 0.907 0.915
  - name: "2-2"
    caption: Negative binomial coverage, (m, n) = (10, 10)
    where: {family: negbin, m: 10, n: 10, measure: coverage}
    rows: *negbin
    columns: *blp_coverage
    published: |
      -0.010 0.907 0.938 0.901 0.933 0.915
      0.003 0.914 0.943 0.906 0.935 0.918
      0.012 0.912 0.941 0.910 0.935 0.919
      0.006 0.915 0.946 0.913 0.943 0.921
      -0.001 0.910 0.937 0.906 0.934 0.918
      -0.003 0.917 0.944 0.914 0.942 0.919
      0.009 0.922 0.943 0.917 0.939 0.925
      -0.010 0.915 0.939 0.911 0.932 0.926
      0.007 0.913 0.941 0.912 0.935 0.922
      -0.010 0.920 0.943 0.916 0.937 0.925
      -0.006 0.911 0.938 0.908 0.934 0.916
      0.015 0.905 0.937 0.901 0.931 0.918
  - name: "3-1"
    caption: Negative binomial coverage, (m, n) = (20, 5)
    where: {family: negbin, m: 20, n: 5, measure: coverage}
    rows: *negbin
    columns: *bp_coverage
    published: |
      0.916 0.936 0.912 0.933 0.912 0.918 0.914 0.919 0.915 0.920
      0.917 0.938 0.914 0.935 0.918 0.923 0.920 0.923 0.921 0.924
      0.921 0.940 0.919 0.938 0.909 0.915 0.911 0.916 0.912 0.918
      0.923 0.941 0.922 0.940 0.913 0.920 0.913 0.922 0.915 0.924
      0.926 0.939 0.925 0.937 0.914 0.921 0.915 0.923 0.917 0.924
      0.924 0.937 0.923 0.935 0.918 0.923 0.922 0.924 0.924 0.926
      0.915 0.942 0.912 0.940 0.920 0.924 0.921 0.925 0.923 0.926
      0.912 0.938 0.908 0.936 0.917 0.919 0.919 0.921 0.921 0.923
      0.925 0.941 0.922 0.939 0.915 0.923 0.917 0.925 0.919 0.926
      0.928 0.944 0.925 0.941 0.911 0.916 0.911 0.916 0.913 0.918
      0.919 0.942 0.917 0.940 0.921 0.926 0.922 0.927 0.924 0.928
      0.917 0.940 0.915 0.939 0.918 0.921 0.919 0.923 0.919 0.925
  - name: "3-2"
    caption: Negative binomial coverage, (m, n) = (20, 5)
    where: {family: negbin, m: 20, n: 5, measure: coverage}
    rows: *negbin
    columns: *blp_coverage
    published: |
      0.005 0.918 0.933 0.910 0.929 0.922
      0.007 0.915 0.936 0.913 0.933 0.924
      -0.013 0.920 0.939 0.918 0.935 0.928
      -0.006 0.924 0.942 0.921 0.937 0.929
      0.005 0.928 0.941 0.924 0.935 0.930
      -0.006 0.925 0.938 0.921 0.933 0.928
      0.001 0.913 0.936 0.910 0.934 0.920
      0.006 0.910 0.937 0.908 0.934 0.918
      0.002 0.924 0.939 0.920 0.937 0.930
      -0.016 0.930 0.945 0.927 0.940 0.932
      0.012 0.917 0.941 0.913 0.938 0.924
      -0.013 0.918 0.937 0.916 0.936 0.923
  - name: "4-1"
    caption: Negative binomial coverage, (m, n) = (20, 10)
    where: {family: negbin, m: 20, n: 10, measure: coverage}
    rows: *negbin
    columns: *bp_coverage
    published: |
      0.919 0.944 0.915 0.942 0.921 0.930 0.922 0.931 0.924 0.932
      0.923 0.948 0.918 0.946 0.925 0.931 0.926 0.932 0.926 0.933
      0.925 0.943 0.924 0.942 0.918 0.925 0.919 0.926 0.921 0.926
      0.929 0.947 0.927 0.946 0.923 0.928 0.923 0.928 0.924 0.929
      0.930 0.948 0.927 0.945 0.925 0.932 0.926 0.933 0.926 0.934
      0.928 0.945 0.926 0.943 0.924 0.930 0.927 0.931 0.929 0.932
      0.926 0.946 0.923 0.944 0.925 0.931 0.926 0.932 0.927 0.933
      0.923 0.945 0.921 0.942 0.923 0.928 0.924 0.930 0.926 0.931
      0.926 0.943 0.925 0.942 0.929 0.933 0.931 0.934 0.932 0.935
      0.929 0.947 0.928 0.946 0.926 0.929 0.927 0.931 0.927 0.931
      0.925 0.942 0.924 0.941 0.926 0.930 0.927 0.931 0.929 0.932
      0.927 0.944 0.926 0.943 0.921 0.928 0.923 0.928 0.925 0.929
  - name: "4-2"
    caption: Negative binomial coverage, (m, n) = (20, 10)
    where: {family: negbin, m: 20, n: 10, measure: coverage}
    rows: *negbin
    columns: *blp_coverage
    published: |
      -0.004 0.917 0.944 0.913 0.939 0.924
      -0.012 0.922 0.950 0.916 0.942 0.928
      -0.011 0.927 0.948 0.922 0.941 0.929
      -0.009 0.928 0.945 0.924 0.942 0.932
      0.005 0.932 0.952 0.923 0.947 0.935
      -0.010 0.925 0.947 0.922 0.943 0.931
      0.004 0.926 0.946 0.922 0.942 0.931
      -0.012 0.924 0.943 0.919 0.942 0.928
      0.007 0.925 0.944 0.921 0.938 0.931
      0.014 0.930 0.948 0.925 0.942 0.934
      0.007 0.926 0.944 0.923 0.940 0.929
      0.012 0.926 0.946 0.920 0.939 0.934
  - name: "5-1"
    caption: Negative binomial expected widths on the response scale, m = 10
    where: {family: negbin, m: 10, measure: width, target: mu}
    rows: *negbin
    columns: *widths
    published: &negbin_widths_10 |
      2.348 2.298 2.451 2.357 1.338 1.289 1.432 1.348
      2.576 2.498 2.579 2.489 1.548 1.493 1.486 1.358
      2.987 2.893 2.889 2.798 1.632 1.583 1.569 1.426
      3.042 2.983 2.987 2.887 1.738 1.695 1.831 1.730
      2.563 2.478 2.487 2.376 1.284 1.238 1.312 1.231
      2.681 2.512 2.689 2.563 1.292 1.258 1.322 1.245
      3.034 2.983 2.987 2.872 1.318 1.263 1.431 1.331
      3.142 3.015 3.241 3.126 1.322 1.301 1.298 1.265
      2.487 2.397 2.512 2.451 1.326 1.298 1.301 1.288
      2.534 2.498 2.612 2.561 1.341 1.328 1.351 1.333
      2.834 2.795 2.784 2.684 1.358 1.348 1.372 1.351
      2.931 2.887 2.928 2.842 1.361 1.351 1.340 1.308
    note: *width_note
  - name: "5-1-link"
    caption: Negative binomial expected widths on the link scale, m = 10
    where: {family: negbin, m: 10, measure: width, target: w}
    rows: *negbin
    columns: *widths
    published: *negbin_widths_10
  - name: "5-2"
    caption: Negative binomial expected widths on the response scale, m = 20
    where: {family: negbin, m: 20, measure: width, target: mu}
    rows: *negbin
    columns: *widths
    published: &negbin_widths_20 |
      0.787 0.713 0.797 0.783 0.489 0.463 0.512 0.501
      0.812 0.795 0.816 0.802 0.492 0.471 0.503 0.498
      0.825 0.806 0.831 0.821 0.503 0.493 0.496 0.483
      0.831 0.828 0.829 0.819 0.509 0.501 0.487 0.479
      0.756 0.748 0.776 0.764 0.499 0.488 0.505 0.493
      0.779 0.763 0.785 0.769 0.512 0.503 0.498 0.482
      0.781 0.772 0.790 0.781 0.516 0.510 0.501 0.491
      0.792 0.781 0.798 0.784 0.522 0.518 0.526 0.512
      0.748 0.732 0.738 0.725 0.475 0.468 0.498 0.483
      0.751 0.738 0.755 0.743 0.479 0.470 0.490 0.482
      0.762 0.749 0.768 0.751 0.485 0.479 0.476 0.465
      0.768 0.759 0.781 0.779 0.489 0.481 0.494 0.483
  - name: "5-2-link"
    caption: Negative binomial expected widths on the link scale, m = 20
    where: {family: negbin, m: 20, measure: width, target: w}
    rows: *negbin
    columns: *widths
    published: *negbin_widths_20
  - name: "6-1"
    caption: Poisson coverage, (m, n) = (10, 5)
    where: {family: poisson, m: 10, n: 5, measure: coverage}
    rows: *poisson
    columns: *bp_coverage
    published: |
      0.903 0.939 0.898 0.937 0.884 0.902 0.884 0.903 0.885 0.904
      0.901 0.940 0.896 0.938 0.881 0.905 0.883 0.906 0.886 0.907
      0.905 0.937 0.901 0.933 0.892 0.903 0.894 0.904 0.895 0.904
      0.902 0.938 0.898 0.934 0.896 0.906 0.897 0.906 0.899 0.907
      0.894 0.940 0.889 0.938 0.875 0.894 0.876 0.896 0.878 0.897
      0.896 0.942 0.892 0.939 0.879 0.893 0.881 0.895 0.882 0.895
      0.899 0.941 0.893 0.938 0.887 0.898 0.888 0.900 0.889 0.901
      0.903 0.937 0.898 0.934 0.881 0.899 0.881 0.902 0.883 0.903
    note: *bp_note
  - name: "6-2"
    caption: Poisson coverage, (m, n) = (10, 5)
    where: {family: poisson, m: 10, n: 5, measure: coverage}
    rows: *poisson
    columns: *blp_coverage_and_hpd
    published: |
      0.004 0.903 0.938 0.895 0.936 0.937 0.911
      0.006 0.901 0.939 0.897 0.935 0.934 0.906
      -0.012 0.905 0.937 0.902 0.935 0.938 0.912
      0.008 0.908 0.939 0.905 0.938 0.940 0.908
      -0.009 0.895 0.941 0.891 0.937 0.941 0.897
      0.005 0.896 0.943 0.890 0.938 0.939 0.900
      0.012 0.901 0.940 0.899 0.939 0.942 0.902
      -0.008 0.894 0.938 0.891 0.936 0.939 0.908
    note: *blp_note
  - name: "7-1"
    caption: Poisson coverage, (m, n) = (10, 10)
    where: {family: poisson, m: 10, n: 10, measure: coverage}
    rows: *poisson
    columns: *bp_coverage
    published: |
      0.916 0.940 0.916 0.936 0.899 0.911 0.901 0.912 0.903 0.913
      0.920 0.941 0.917 0.940 0.894 0.908 0.898 0.910 0.899 0.912
      0.915 0.938 0.913 0.935 0.902 0.914 0.903 0.915 0.904 0.917
      0.923 0.939 0.920 0.937 0.903 0.916 0.905 0.917 0.906 0.918
      0.922 0.939 0.918 0.936 0.890 0.906 0.892 0.909 0.892 0.911
      0.918 0.936 0.915 0.932 0.904 0.915 0.905 0.917 0.905 0.918
      0.921 0.940 0.919 0.938 0.901 0.912 0.902 0.913 0.903 0.914
      0.924 0.938 0.921 0.936 0.905 0.910 0.906 0.910 0.906 0.912
  - name: "7-2"
    caption: Poisson coverage, (m, n) = (10, 10)
    where: {family: poisson, m: 10, n: 10, measure: coverage}
    rows: *poisson
    columns: *blp_coverage_and_hpd
    published: |
      0.012 0.916 0.942 0.914 0.940 0.941 0.920
      -0.014 0.921 0.940 0.916 0.938 0.937 0.928
      0.005 0.915 0.939 0.913 0.936 0.942 0.923
      -0.009 0.924 0.941 0.920 0.938 0.940 0.931
      -0.013 0.922 0.942 0.916 0.938 0.941 0.926
      -0.006 0.915 0.939 0.912 0.937 0.939 0.925
      0.007 0.918 0.944 0.915 0.941 0.942 0.928
      0.015 0.920 0.943 0.918 0.939 0.936 0.930
  - name: "8-1"
    caption: Poisson coverage, (m, n) = (20, 5)
    where: {family: poisson, m: 20, n: 5, measure: coverage}
    rows: *poisson
    columns: *bp_coverage
    published: |
      0.921 0.941 0.918 0.939 0.915 0.927 0.917 0.929 0.918 0.930
      0.925 0.936 0.923 0.935 0.918 0.923 0.919 0.925 0.919 0.927
      0.927 0.942 0.924 0.940 0.920 0.928 0.921 0.930 0.923 0.930
      0.922 0.941 0.918 0.939 0.925 0.931 0.925 0.932 0.927 0.933
      0.920 0.943 0.919 0.941 0.911 0.922 0.912 0.924 0.912 0.924
      0.924 0.944 0.921 0.941 0.921 0.924 0.923 0.925 0.924 0.926
      0.930 0.946 0.926 0.943 0.916 0.925 0.918 0.926 0.919 0.927
      0.931 0.945 0.927 0.942 0.927 0.932 0.928 0.934 0.929 0.935
  - name: "8-2"
    caption: Poisson coverage, (m, n) = (20, 5)
    where: {family: poisson, m: 20, n: 5, measure: coverage}
    rows: *poisson
    columns: *blp_coverage_and_hpd
    published: |
      0.003 0.920 0.939 0.918 0.934 0.937 0.923
      -0.002 0.924 0.946 0.921 0.941 0.942 0.929
      -0.005 0.921 0.945 0.918 0.943 0.944 0.935
      -0.012 0.925 0.947 0.921 0.945 0.943 0.930
      0.016 0.923 0.944 0.920 0.940 0.941 0.931
      -0.014 0.928 0.945 0.926 0.941 0.940 0.932
      0.005 0.924 0.942 0.922 0.940 0.942 0.936
      -0.008 0.927 0.940 0.925 0.938 0.943 0.935
  - name: "9-1"
    caption: Poisson coverage, (m, n) = (20, 10)
    where: {family: poisson, m: 20, n: 10, measure: coverage}
    rows: *poisson
    columns: *bp_coverage
    published: |
      0.928 0.946 0.926 0.943 0.922 0.927 0.922 0.927 0.923 0.928
      0.929 0.945 0.927 0.941 0.918 0.932 0.919 0.932 0.920 0.933
      0.925 0.946 0.921 0.942 0.925 0.930 0.926 0.931 0.926 0.931
      0.921 0.943 0.918 0.939 0.927 0.932 0.928 0.933 0.929 0.935
      0.923 0.941 0.920 0.940 0.921 0.928 0.921 0.925 0.922 0.927
      0.928 0.947 0.923 0.944 0.926 0.931 0.926 0.930 0.927 0.931
      0.930 0.948 0.926 0.945 0.929 0.934 0.930 0.935 0.931 0.936
      0.929 0.945 0.925 0.941 0.931 0.936 0.931 0.936 0.932 0.936
  - name: "9-2"
    caption: Poisson coverage, (m, n) = (20, 10)
    where: {family: poisson, m: 20, n: 10, measure: coverage}
    rows: *poisson
    columns: *blp_coverage_and_hpd
    published: |
      0.009 0.927 0.944 0.925 0.941 0.944 0.936
      0.003 0.921 0.945 0.919 0.942 0.940 0.936
      -0.008 0.930 0.947 0.925 0.945 0.942 0.933
      0.012 0.934 0.948 0.932 0.947 0.946 0.932
      -0.014 0.928 0.946 0.925 0.944 0.949 0.931
      0.009 0.924 0.945 0.922 0.943 0.947 0.934
      -0.013 0.931 0.942 0.929 0.939 0.943 0.934
      -0.005 0.929 0.948 0.926 0.945 0.947 0.935
  - name: "10-1"
    caption: Poisson expected widths on the response scale, m = 10
    where: {family: poisson, m: 10, measure: width, target: mu}
    rows: *poisson
    columns: *widths_and_hpd
    published: &poisson_widths_10 |
      5.124 4.987 5.234 5.019 4.897 2.348 2.257 2.579 2.462 2.198
      5.579 5.321 5.679 5.458 5.238 2.357 2.145 2.487 2.378 2.013
      4.987 4.789 5.095 4.874 4.679 2.451 2.235 2.378 2.264 1.984
      5.011 4.982 4.987 4.872 4.563 2.443 2.138 2.375 2.263 1.982
      5.523 5.314 5.231 5.014 4.872 2.378 2.224 2.413 2.301 2.013
      4.867 4.642 4.763 4.578 4.231 2.298 2.109 2.324 2.287 2.024
      5.021 4.809 4.984 4.783 4.349 2.543 2.238 2.489 2.384 2.231
      5.145 4.908 5.012 4.983 4.592 2.621 2.348 2.587 2.485 2.140
    note: *poisson_width_note
  - name: "10-1-link"
    caption: Poisson expected widths on the link scale, m = 10
    where: {family: poisson, m: 10, measure: width, target: w}
    rows: *poisson
    columns: *widths_and_hpd
    published: *poisson_widths_10
  - name: "10-2"
    caption: Poisson expected widths on the response scale, m = 20
    where: {family: poisson, m: 20, measure: width, target: mu}
    rows: *poisson
    columns: *widths_and_hpd
    published: &poisson_widths_20 |
      1.267 1.187 1.256 1.187 1.004 0.684 0.662 0.691 0.673 0.631
      1.253 1.165 1.248 1.128 1.104 0.692 0.671 0.683 0.663 0.623
      1.225 1.159 1.238 1.117 0.983 0.702 0.673 0.711 0.689 0.642
      1.119 0.998 1.226 1.120 0.981 0.713 0.687 0.721 0.702 0.639
      1.112 0.992 1.229 1.112 0.984 0.698 0.663 0.683 0.669 0.644
      1.243 1.082 1.183 0.988 0.975 0.732 0.701 0.714 0.693 0.648
      1.273 1.104 1.225 1.009 0.988 0.692 0.671 0.702 0.682 0.652
      1.281 1.107 1.245 1.012 0.993 0.721 0.702 0.719 0.699 0.667
  - name: "10-2-link"
    caption: Poisson expected widths on the link scale, m = 20
    where: {family: poisson, m: 20, measure: width, target: w}
    rows: *poisson
    columns: *widths_and_hpd
    published: *poisson_widths_20
  - name: "11-1"
    caption: Bernoulli coverage, (m, n) = (10, 5)
    where: {family: bernoulli, m: 10, n: 5, measure: coverage}
    rows: *bernoulli
    columns: *bp_coverage
    published: |
      0.895 0.935 0.892 0.934 0.869 0.878 0.870 0.879 0.871 0.879
      0.899 0.942 0.896 0.938 0.871 0.880 0.873 0.881 0.874 0.881
      0.908 0.941 0.905 0.939 0.875 0.883 0.876 0.884 0.877 0.886
      0.903 0.939 0.901 0.936 0.873 0.881 0.875 0.882 0.876 0.884
      0.894 0.934 0.891 0.931 0.875 0.884 0.876 0.885 0.878 0.886
      0.897 0.935 0.893 0.932 0.878 0.889 0.878 0.891 0.879 0.892
      0.905 0.940 0.902 0.938 0.874 0.885 0.876 0.885 0.877 0.886
      0.902 0.938 0.897 0.935 0.876 0.888 0.874 0.889 0.875 0.891
    note: *bp_note
  - name: "11-2"
    caption: Bernoulli coverage, (m, n) = (10, 5)
    where: {family: bernoulli, m: 10, n: 5, measure: coverage}
    rows: *bernoulli
    columns: *blp_coverage_and_hpd
    published: |
      0.004 0.893 0.934 0.890 0.931 0.935 0.899
      0.008 0.896 0.940 0.894 0.936 0.937 0.902
      0.012 0.911 0.942 0.907 0.937 0.940 0.912
      -0.009 0.905 0.938 0.902 0.933 0.934 0.909
      0.014 0.895 0.936 0.890 0.931 0.933 0.899
      0.006 0.897 0.934 0.893 0.929 0.934 0.902
      -0.005 0.907 0.942 0.900 0.937 0.936 0.908
      0.013 0.903 0.940 0.898 0.937 0.937 0.906
    note: *blp_note
  - name: "12-1"
    caption: Bernoulli coverage, (m, n) = (10, 10)
    where: {family: bernoulli, m: 10, n: 10, measure: coverage}
    rows: *bernoulli
    columns: *bp_coverage
    published: |
      0.911 0.942 0.907 0.938 0.903 0.908 0.906 0.910 0.907 0.911
      0.905 0.940 0.902 0.936 0.897 0.906 0.897 0.906 0.900 0.906
      0.915 0.944 0.911 0.942 0.899 0.906 0.901 0.907 0.903 0.908
      0.911 0.941 0.907 0.939 0.895 0.902 0.897 0.903 0.898 0.904
      0.918 0.935 0.915 0.931 0.892 0.901 0.893 0.902 0.895 0.903
      0.920 0.938 0.916 0.935 0.896 0.904 0.896 0.905 0.898 0.906
      0.917 0.943 0.914 0.938 0.901 0.906 0.904 0.907 0.906 0.908
      0.912 0.941 0.908 0.939 0.898 0.904 0.901 0.905 0.903 0.906
  - name: "12-2"
    caption: Bernoulli coverage, (m, n) = (10, 10)
    where: {family: bernoulli, m: 10, n: 10, measure: coverage}
    rows: *bernoulli
    columns: *blp_coverage_and_hpd
    published: |
      0.012 0.908 0.944 0.904 0.939 0.940 0.915
      -0.015 0.906 0.942 0.902 0.934 0.935 0.909
      0.007 0.913 0.945 0.909 0.939 0.943 0.918
      0.013 0.910 0.943 0.905 0.940 0.941 0.915
      0.005 0.915 0.937 0.911 0.932 0.935 0.921
      -0.002 0.922 0.939 0.916 0.936 0.933 0.923
      0.002 0.916 0.942 0.913 0.939 0.936 0.920
      0.008 0.913 0.939 0.910 0.938 0.938 0.918
  - name: "13-1"
    caption: Bernoulli coverage, (m, n) = (20, 5)
    where: {family: bernoulli, m: 20, n: 5, measure: coverage}
    rows: *bernoulli
    columns: *bp_coverage
    published: |
      0.925 0.944 0.921 0.939 0.921 0.926 0.922 0.927 0.923 0.928
      0.921 0.941 0.916 0.939 0.919 0.924 0.920 0.925 0.921 0.926
      0.919 0.938 0.915 0.936 0.912 0.920 0.914 0.921 0.916 0.922
      0.923 0.941 0.918 0.940 0.914 0.922 0.915 0.923 0.918 0.925
      0.924 0.942 0.919 0.940 0.922 0.928 0.922 0.930 0.924 0.931
      0.928 0.945 0.923 0.941 0.923 0.930 0.923 0.931 0.925 0.932
      0.922 0.942 0.919 0.940 0.915 0.924 0.917 0.925 0.919 0.926
      0.918 0.944 0.914 0.941 0.911 0.917 0.914 0.918 0.916 0.920
  - name: "13-2"
    caption: Bernoulli coverage, (m, n) = (20, 5)
    where: {family: bernoulli, m: 20, n: 5, measure: coverage}
    rows: *bernoulli
    columns: *blp_coverage_and_hpd
    published: |
      0.004 0.926 0.944 0.922 0.938 0.937 0.929
      0.007 0.922 0.942 0.917 0.936 0.940 0.926
      -0.013 0.917 0.936 0.912 0.933 0.939 0.925
      -0.008 0.921 0.943 0.918 0.939 0.941 0.928
      0.007 0.926 0.943 0.921 0.940 0.942 0.929
      0.009 0.927 0.946 0.920 0.942 0.943 0.932
      0.005 0.920 0.941 0.918 0.938 0.939 0.926
      -0.008 0.917 0.942 0.915 0.937 0.943 0.924
  - name: "14-1"
    caption: Bernoulli coverage, (m, n) = (20, 10)
    where: {family: bernoulli, m: 20, n: 10, measure: coverage}
    rows: *bernoulli
    columns: *bp_coverage
    published: |
      0.929 0.947 0.928 0.946 0.925 0.931 0.926 0.931 0.927 0.931
      0.928 0.945 0.925 0.943 0.923 0.928 0.925 0.928 0.926 0.929
      0.933 0.946 0.929 0.945 0.919 0.925 0.921 0.926 0.922 0.927
      0.931 0.945 0.927 0.941 0.918 0.923 0.921 0.925 0.922 0.926
      0.924 0.945 0.921 0.942 0.922 0.926 0.923 0.927 0.924 0.928
      0.929 0.948 0.926 0.944 0.924 0.930 0.924 0.931 0.925 0.932
      0.928 0.946 0.925 0.943 0.925 0.932 0.926 0.933 0.927 0.934
      0.931 0.948 0.926 0.944 0.927 0.933 0.928 0.935 0.929 0.937
  - name: "14-2"
    caption: Bernoulli coverage, (m, n) = (20, 10)
    where: {family: bernoulli, m: 20, n: 10, measure: coverage}
    rows: *bernoulli
    columns: *blp_coverage_and_hpd
    published: |
      0.015 0.928 0.944 0.924 0.942 0.945 0.932
      0.006 0.926 0.945 0.922 0.942 0.944 0.931
      0.009 0.934 0.948 0.931 0.944 0.946 0.935
      0.010 0.929 0.943 0.925 0.939 0.943 0.936
      -0.013 0.923 0.944 0.919 0.941 0.944 0.930
      0.011 0.931 0.949 0.927 0.946 0.946 0.935
      -0.004 0.927 0.943 0.922 0.940 0.945 0.935
      0.003 0.932 0.946 0.925 0.941 0.942 0.938
  - name: "15-1"
    caption: Bernoulli expected widths on the response scale, m = 10
    where: {family: bernoulli, m: 10, measure: width, target: mu}
    rows: *bernoulli
    columns: *widths_and_hpd
    published: &bernoulli_widths_10 |
      0.883 0.879 0.886 0.882 0.843 0.534 0.528 0.527 0.522 0.498
      0.891 0.889 0.893 0.889 0.851 0.541 0.536 0.491 0.486 0.473
      0.873 0.869 0.869 0.865 0.846 0.487 0.479 0.502 0.496 0.468
      0.882 0.878 0.884 0.876 0.862 0.502 0.496 0.493 0.488 0.479
      0.871 0.867 0.873 0.869 0.853 0.528 0.523 0.521 0.516 0.502
      0.874 0.871 0.876 0.871 0.861 0.538 0.534 0.518 0.512 0.504
      0.869 0.864 0.872 0.868 0.849 0.545 0.537 0.526 0.522 0.523
      0.873 0.868 0.876 0.872 0.848 0.551 0.547 0.522 0.515 0.508
    note: *width_note
  - name: "15-1-link"
    caption: Bernoulli expected widths on the link scale, m = 10
    where: {family: bernoulli, m: 10, measure: width, target: w}
    rows: *bernoulli
    columns: *widths_and_hpd
    published: *bernoulli_widths_10
  - name: "15-2"
    caption: Bernoulli expected widths on the response scale, m = 20
    where: {family: bernoulli, m: 20, measure: width, target: mu}
    rows: *bernoulli
    columns: *widths_and_hpd
    published: &bernoulli_widths_20 |
      0.223 0.218 0.254 0.248 0.225 0.105 0.098 0.108 0.105 0.087
      0.231 0.228 0.248 0.241 0.218 0.125 0.115 0.126 0.124 0.107
      0.219 0.217 0.212 0.207 0.209 0.114 0.109 0.117 0.114 0.091
      0.228 0.224 0.218 0.214 0.212 0.118 0.112 0.107 0.103 0.089
      0.226 0.223 0.231 0.226 0.218 0.104 0.099 0.109 0.105 0.092
      0.231 0.227 0.226 0.221 0.215 0.115 0.105 0.118 0.112 0.098
      0.218 0.215 0.222 0.218 0.210 0.104 0.098 0.108 0.103 0.093
      0.231 0.226 0.216 0.208 0.198 0.129 0.117 0.123 0.118 0.105
  - name: "15-2-link"
    caption: Bernoulli expected widths on the link scale, m = 20
    where: {family: bernoulli, m: 20, measure: width, target: w}
    rows: *bernoulli
    columns: *widths_and_hpd
    published: *bernoulli_widths_20
  - name: R-1
    caption: Not in the dissertation. Negative binomial coverage and link-scale width of the recommended interval
    where: {family: negbin, method: recommended}
    rows: *negbin
    columns: *recommended
  - name: R-2
    caption: Not in the dissertation. Poisson coverage and link-scale width of the recommended interval
    where: {family: poisson, method: recommended}
    rows: *poisson
    columns: *recommended
  - name: R-3
    caption: Not in the dissertation. Bernoulli coverage and link-scale width of the recommended interval
    where: {family: bernoulli, method: recommended}
    rows: *bernoulli
    columns: *recommended
  - name: B
    caption: Not in the dissertation. How often σ is estimated as 0, and both bootstraps, (m, n) = (10, 5)
    where: {m: 10, n: 5, measure: coverage, digits: 3}
    rows:
      - {Family: {"Negative binomial, κ = 2": {family: negbin, kappa: 2}}, β₀: {beta: [1, 2]}, σ: {sigma: [0.2, 0.4]}}
      - {Family: {Poisson: {family: poisson}}, β₀: {beta: [1, 1.5, 2, 2.5]}, σ: {sigma: [0.2, 0.4]}}
      - {Family: {Bernoulli: {family: bernoulli}}, β₀: {beta: [-2.5, -0.5, 0.5, 2]}, σ: {sigma: [0.2, 2]}}
    columns:
      Share:
        Boundary fits: {method: quadrature, measure: boundary_rate}
        Failed fits: {method: quadrature, measure: failure_rate}
        "(3.14) covers": {method: bp}
        With Algorithm 1: {method: bp_alg1}
        With effects redrawn: {method: bp_uboot}
        The same if σ̂ > 0: {method: bp_uboot, zero_sigma: discard}
  - name: H
    caption: Not in the dissertation. The HPD interval under six inverse-gamma priors, (m, n) = (10, 5)
    where: {method: hpd, m: 10, n: 5}
    rows:
      Cell:
        Poisson, β₀ = 1, σ = 0.2: {family: poisson, beta: 1, sigma: 0.2}
        Poisson, β₀ = 1, σ = 0.4: {family: poisson, beta: 1, sigma: 0.4}
        Bernoulli, β₀ = 0.5, σ = 0.2: {family: bernoulli, beta: 0.5, sigma: 0.2}
        Bernoulli, β₀ = 0.5, σ = 2: {family: bernoulli, beta: 0.5, sigma: 2}
      Measure:
        Coverage: {measure: coverage}
        Width: {measure: width}
    columns:
      Shape: {hpd_shape: [0.01, 1]}
      Scale: {hpd_scale: [0.001, 0.01, 1]}
