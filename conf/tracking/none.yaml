enabled: false
uri: ""
