mismatch: {enabled: true}
noise: {enabled: true}
