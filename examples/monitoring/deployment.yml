# Runs the image of docs/production.md. The secret holds the job's variables, such as MONGODB_URI and TARGET_URI:
#   kubectl create secret generic shop-copy --from-env-file=.env
#   kubectl apply -f deployment.yml
#   kubectl port-forward deployment/shop-copy 9464
apiVersion: apps/v1
kind: Deployment
metadata:
  name: shop-copy
spec:
  # A second replica stands by. Keep the marks in a database, since a pod's disk does not last.
  replicas: 1
  selector:
    matchLabels: { app: shop-copy }
  template:
    metadata:
      labels: { app: shop-copy }
      # Scrape the pod itself. A Service leaves out a pod that is not ready, which is when its metrics matter most.
      annotations:
        prometheus.io/scrape: 'true'
        prometheus.io/port: '9464'
    spec:
      # Time to write the changes in hand. A kill after that loses nothing.
      terminationGracePeriodSeconds: 120
      containers:
        - name: tidemark
          image: shop-copy:1
          args: [run, job.yml, --follow, --listen, '0.0.0.0:9464', --log-format, json]
          envFrom:
            - secretRef: { name: shop-copy }
          ports:
            - { name: http, containerPort: 9464 }
          # Fails only if the process hangs, and not for an outage or a failed stream, which a restart does not mend.
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            initialDelaySeconds: 60
            timeoutSeconds: 5
            failureThreshold: 6
          # Holds up a rollout whose streams fail.
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 5
          resources:
            requests: { cpu: 500m, memory: 512Mi }
