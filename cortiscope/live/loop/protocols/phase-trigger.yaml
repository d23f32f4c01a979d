# A marker at the trough of occipital alpha, while it is strong and truly oscillates.
format: 1
name: Trigger at the alpha trough

artefacts:
  notch: [50, 60]

signals:
  alpha:
    channels: [O1, O2]
    band: [8, 12]
    method: wcfir
    delay: 0            # minus the rule's latency, so that the filter itself forecasts

blocks:
  - {name: baseline, duration: 30, baseline: true, text: Relax with your eyes closed.}
  - {name: triggers, rules: [trough], text: Relax with your eyes closed.}

rules:
  trough:
    type: trigger
    signal: alpha
    phase: trough
    latency: 0          # from a sample to the stimulus, as measured on your equipment
    percentile: 50
    gate: {detector: cyclic}
    refractory: 1
    max_per_minute: 30
