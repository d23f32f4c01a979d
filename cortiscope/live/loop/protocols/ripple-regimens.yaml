# One marker where recent ripples look pathological, and another where they look physiological.
# It needs intracranial signal at 625 Hz or more. None of these numbers is validated.
format: 1
name: Two regimens from ripples

rules:
  regimen:
    type: ripples
    # channels: [AH1-AH2, PH1-PH2]    # by default all, which may be too many to keep up with
    # reference: lab.json             # from `cortiscope detect hfo --save-reference`
    history: 30
    min_events: 3
    probability: 0.6
    pathological: suppress
    physiological: enhance
    refractory: 1
    max_per_minute: 20
