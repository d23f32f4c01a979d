# An alert while spikes are frequent. It is unvalidated, and no substitute for monitoring.
format: 1
name: Alert on frequent spikes

rules:
  frequent_spikes:
    type: alert
    events: spikes
    threshold: 10       # a minute
    over: 60
    hold: 10
    refractory: 300
    max_per_minute: 1
