# LSL finds streams by multicast and picks its own ports, so the services share the host's network.
name: rtclean

x-rtclean: &rtclean
  build: { context: .., dockerfile: docker/Dockerfile }
  network_mode: host
  volumes: ["./data:/data:ro"]

services:
  broker:
    image: eclipse-mosquitto:2
    network_mode: host
    volumes: ["./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro"]
  replay:
    <<: *rtclean
    command: replay session.fif --name EEG --loop
  engine:
    <<: *rtclean
    command: run -m model.rtclean --stream EEG --wait inf --monitor 8765 --mqtt mqtt://127.0.0.1:1883
    depends_on: [broker]
    restart: unless-stopped
