mismatch: {enabled: true}
noise: {enabled: false}
