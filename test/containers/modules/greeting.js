export default () => ({ text: 'Hello' })
