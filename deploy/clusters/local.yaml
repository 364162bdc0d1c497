# Worker processes on this machine, added and removed as the work needs, talking over TLS.
kind: local
workers: {minimum: 1, maximum: 4}
memory: 1GB
tls: true
