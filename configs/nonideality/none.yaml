mismatch: {enabled: false}
noise: {enabled: false}
