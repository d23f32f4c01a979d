# Neurofeedback that rewards bursts of parietal alpha, with little delay.
format: 1
name: Alpha neurofeedback

artefacts:
  notch: [50, 60]
  # eyes: [Fp1, Fp2]    # to regress blinks out

signals:
  alpha:
    channels: [P4]
    band: [8, 12]
    method: wcfir
    delay: 0.1
    added_delay: 0      # such as 0.25 or 0.5, for a control group

blocks:
  - {name: baseline, duration: 60, baseline: true, text: Relax with your eyes open.}
  - repeat: 5
    blocks:
      - {name: training, duration: 120, rules: [reward], text: Keep the bar above the line.}
      - {name: pause, duration: 15, text: Rest.}
  - {name: after, duration: 60, text: Relax with your eyes open.}

rules:
  reward:
    type: feedback
    signal: alpha
    percentile: 70
    # gate: {detector: cyclic}    # to reward only true oscillations
    refractory: 0.5
    max_per_minute: 60
