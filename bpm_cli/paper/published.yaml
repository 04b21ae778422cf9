# What Tran, Kohn, Quiroz and Villani print in "The Block Pseudo-Marginal Sampler". Nothing here is computed,
# and nothing computed depends on it: these values fill the `paper_` columns and state the claims.
panel:  # Table 1
  IPM: {acceptance: 0.222, iact_ratio: 1.080, cpu_ratio: 23.095, tnv_ratio: 24.938}
  BPM: {acceptance: 0.243, iact_ratio: 1, cpu_ratio: 1, tnv_ratio: 1}
panel_variance:  # The text on Figures 1 and 2: where CT is least
  mc: {variance: 2.3, N_mean: 40}
  rqmc: {variance: 0.3}
panel_rqmc:  # Table 2
  IPM-MC: {N_mean: 50, acceptance: 0.002, iact_ratio: 12.005, cpu_ratio: 1.124, tnv_ratio: 13.493}
  CPM-MC: {N_mean: 50, acceptance: 0.081, iact_ratio: 5.273, cpu_ratio: 1.133, tnv_ratio: 5.974}
  BPM-MC: {N_mean: 50, acceptance: 0.179, iact_ratio: 4.121, cpu_ratio: 0.742, tnv_ratio: 3.057}
  BPM-RQMC: {N_mean: 50, acceptance: 0.225, iact_ratio: 1, cpu_ratio: 1, tnv_ratio: 1}
subsampling:  # Table 3
  M1:
    CPM: {N_mean: 1300, acceptance: 0.149, iact_ratio: 1.110, cpu_ratio: 62.893, tnv_ratio: 69.444}
    BPM: {N_mean: 1300, acceptance: 0.160, iact_ratio: 1, cpu_ratio: 1, tnv_ratio: 1}
  M2:
    CPM: {N_mean: 2600, acceptance: 0.140, iact_ratio: 1.124, cpu_ratio: 38.610, tnv_ratio: 43.478}
    BPM: {N_mean: 2600, acceptance: 0.151, iact_ratio: 1, cpu_ratio: 1, tnv_ratio: 1}
diffusion:  # Table 4
  IPM: {N_mean: 1, acceptance: 0.049, iact_ratio: 9.059, cpu_ratio: 1.154, tnv_ratio: 10.45}
  BPM: {N_mean: 1, acceptance: 0.258, iact_ratio: 1, cpu_ratio: 1, tnv_ratio: 1}
abc:  # Table S1, by epsilon
  "10":
    IPM: {acceptance: 0.31, mse: 1.41, iact_ratio: 2.07, asd: 3.14}
    BPM: {acceptance: 0.37, mse: 1.29, iact_ratio: 1, asd: 3.43}
  "2":
    IPM: {acceptance: 0.20, mse: 1.14, iact_ratio: 1.54, asd: 0.70}
    BPM: {acceptance: 0.30, mse: 1.17, iact_ratio: 1, asd: 0.96}
  "1":
    IPM: {acceptance: 0.10, mse: 0.96, iact_ratio: 1.75, asd: 0.18}
    BPM: {acceptance: 0.21, mse: 0.95, iact_ratio: 1, asd: 0.32}
state_space:  # Table S2, and the variance by which its text chooses IPM's N
  IPM-MC: {N_mean: 3500, variance: 1}
  CPM: {N_mean: 56, acceptance: 0.18, iact_ratio: 1.613, cpu_ratio: 1.336, tnv_ratio: 2.155}
  BPM-MC: {N_mean: 56, acceptance: 0.23, iact_ratio: 1.154, cpu_ratio: 1.257, tnv_ratio: 1.451}
  BPM-RQMC: {N_mean: 16, acceptance: 0.23, iact_ratio: 1, cpu_ratio: 1, tnv_ratio: 1}
toy:  # Appendix D: each sampler at its optimum
  IPM: {variance: 1, ct: 5.32}
  BPM: {variance: 234, ct: 0.0263, acceptance: 0.279}
scaling:  # Appendix B: the power of T in the samples of one iteration
  IPM-MC: {exponent: 2}
  BPM-MC: {exponent: 1.5}
  BPM-RQMC: {exponent: 1.1667}
