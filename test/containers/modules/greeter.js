export default ({ greeting, tenant }) => `${greeting.text}, ${tenant.id}`
