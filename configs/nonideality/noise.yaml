mismatch: {enabled: false}
noise: {enabled: true}
